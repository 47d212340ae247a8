"""The options of a write, and the settings that a store keeps for each variable."""
