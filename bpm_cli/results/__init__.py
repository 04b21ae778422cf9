"""From chains to diagnostics, tables, draws and pages."""
