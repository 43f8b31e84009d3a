"""Basel IRB capital and the granularity adjustment, beside the model's economic capital."""
