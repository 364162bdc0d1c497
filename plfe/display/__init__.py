"""Pictures and HTML summaries. Nothing here imports a plotting library until it draws."""
