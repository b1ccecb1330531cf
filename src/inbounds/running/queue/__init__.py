"""Calls as jobs of a cluster's scheduler, which outlast the process that submitted them.

request     the `Queue`: what the user asks of the scheduler
scheduler   submitting, listing and cancelling, through PSI/J
script      what a job runs on its node, and the record that it leaves
runner      the jobs of one run folder, each submitted once and followed to its end
dispatch    the `Dispatcher` that attaches the jobs of an earlier process, and leaves its own running
"""
