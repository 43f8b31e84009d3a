"""From a file's bytes to its cells, a format a module."""
