"""Insurance companies: the net claims of their lines, added up under the job's copula."""
