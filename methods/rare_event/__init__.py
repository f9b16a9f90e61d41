"""WKB and stationary-path methods for tails and long lifetimes."""
