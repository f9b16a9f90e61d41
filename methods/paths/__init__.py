"""Methods that sample or sum the paths of the jump process."""
