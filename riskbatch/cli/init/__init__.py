"""`riskbatch init`: a job to start from, for a made-up book or for the user's own tape."""
