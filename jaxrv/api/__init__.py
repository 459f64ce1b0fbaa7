"""What users call and hold: `fit`, and the `Result` that it returns."""
