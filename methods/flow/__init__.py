"""Methods that solve the flow of a generating function or functional."""
