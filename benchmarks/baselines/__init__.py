"""What a researcher would write without jaxpanel. Nothing here imports it, and the starts are the ones that it uses."""
