"""Published models, as plain functions of their arrays."""
