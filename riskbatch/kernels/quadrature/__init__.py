"""Where the nodes of an integral over the common factor lie, and what they weigh."""
