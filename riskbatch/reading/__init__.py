"""From users' files to rows of a declared table."""
