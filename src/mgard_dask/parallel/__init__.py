"""Plans from shapes alone, halos and task graphs."""
