"""One case a file: a model, its questions and their exact answers."""
