"""From the files of a run folder to what the views show."""
