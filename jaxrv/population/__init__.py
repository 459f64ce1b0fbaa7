"""What many fits say together."""
