"""Runs InterUSS's qualifier against Airlane, with a stand-in DSS and on loopback alone."""
