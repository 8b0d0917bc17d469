"""From stored rows to tables, statistics and a site."""
