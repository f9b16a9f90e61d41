"""Speed benchmarks and the studies behind the figures in the manual."""
