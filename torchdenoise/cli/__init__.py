"""One thin module per subcommand. The only importer of Hydra."""
