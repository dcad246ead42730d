"""A run's files. `outputs` writes them, and `page` lays out a problem's findings as HTML."""
