"""Several factors for an obligor: its weights on them, from columns of the tape or from the input `loadings`."""
