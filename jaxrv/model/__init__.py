"""What the user says: terms and priors."""
