"""From a config's rules to samplers with every choice made: the theory, pilots, N and G."""
