"""The other side of each benchmark: other libraries, the first release, and plain versions of our methods."""
