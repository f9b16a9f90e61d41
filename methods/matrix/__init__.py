"""Methods that work on the generator matrix."""
