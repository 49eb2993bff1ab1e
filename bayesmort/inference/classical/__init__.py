"""Maximum likelihood, identification and median polish."""
