"""From rows of obligors to one `Book` of arrays for each portfolio."""
