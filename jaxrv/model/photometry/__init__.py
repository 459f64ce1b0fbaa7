"""Light curves as one observation."""
