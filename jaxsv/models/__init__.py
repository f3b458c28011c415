"""The model protocols, and each family as pure single steps."""
