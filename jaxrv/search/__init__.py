"""The search for planets and for the terms of the model, and the tests of what it finds."""
