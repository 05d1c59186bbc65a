"""Replicas on a bucket: their protocol, their failures and their speed."""
