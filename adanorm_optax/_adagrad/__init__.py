"""The paper's optimizer."""
