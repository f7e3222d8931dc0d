"""From a user's rows to the batches that their module takes."""
