"""Formulas of position, time and fields: their parser, their trees and their evaluation."""
