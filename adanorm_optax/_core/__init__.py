"""What both optimizers use, and all the hints to XLA."""
