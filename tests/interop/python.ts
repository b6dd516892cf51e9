// The Python that has the packages of requirements.txt.
import { join } from "node:path";

export const PYTHON = join(import.meta.dirname, ".venv/bin/python");

/** The path of one of the scripts in python/. */
export function script(name: string): string {
  return join(import.meta.dirname, "python", name);
}
