"""Files: the pipelines between them and the codec here, and a package for each subject below."""
