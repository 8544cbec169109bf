"""Pictures of results. Matplotlib is slow to import, so nothing else imports this until a picture is wanted."""
