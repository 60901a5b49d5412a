"""The one reader for users' tables, and the release logs and trap counts that are read with it."""
