"""How each tranche's upfront changes when one name moves: its spread, its default at once, or its correlation."""
