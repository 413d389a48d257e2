"""From plugins and config files to the strategies of one run."""
