"""What only the saved files of earlier formats need. No recipe builds any of it."""
