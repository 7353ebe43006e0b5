"""Reading numbers for a dashboard out of an optimizer's state."""
