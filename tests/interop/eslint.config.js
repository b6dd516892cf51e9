// Lint rules for the interop tests, the pages' script and npm's launcher. ESLint sees nothing above its working
// directory, so `npm run check` runs it from the repository's root.
import js from "@eslint/js";
import { defineConfig, globalIgnores } from "eslint/config";
import tseslint from "typescript-eslint";

export default defineConfig(globalIgnores(["**/.venv/"]), {
  files: ["**/*.ts", "**/live.js", "**/launcher.js"],
  extends: [js.configs.recommended, tseslint.configs.recommendedTypeChecked],
  languageOptions: { parserOptions: { project: "tsconfig.json", tsconfigRootDir: import.meta.dirname } },
  rules: {
    // tsc does this, and knows the browser's globals.
    "no-undef": "off",
    // The launcher is one CommonJS file, which every Node can run.
    "@typescript-eslint/no-require-imports": ["error", { allow: ["^node:"] }],
    "@typescript-eslint/no-floating-promises": [
      "error",
      {
        // The test runner awaits these itself.
        allowForKnownSafeCalls: [{ from: "package", package: "node:test", name: ["describe", "it", "suite", "test"] }],
      },
    ],
  },
});
