"""Work on stored files: describing, decoding and converting them, one or many."""
