"""What both optimizers use. It imports neither."""
