"""Our optimizer inside other people's training loops."""
