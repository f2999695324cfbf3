"""Experts for fields that move: advection along the recent flow, and a stencil that the cells share."""
