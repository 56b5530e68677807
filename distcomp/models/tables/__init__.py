"""A table of any kind is read as one file is. This needs pandas, so the models import it late."""
