"""What knows nothing of bokeh: files, records, markup, devices, parallel work and vectors."""
