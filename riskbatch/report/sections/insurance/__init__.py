"""The sections on insurance: companies, reserves and treaties."""
