"""One method a file, one folder a family. Files that start with an underscore are shared parts."""
