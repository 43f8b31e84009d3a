"""The sources of paths: who exits on each path, and what is lost by it."""
