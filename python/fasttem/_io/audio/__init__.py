"""Audio files and pipes, through libsndfile."""
