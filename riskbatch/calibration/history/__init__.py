"""PDs by rating and an asset correlation from counts of defaults, by maximum likelihood."""
