"""Running methods: on datasets, on files and on photographs."""
