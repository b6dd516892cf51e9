//! The built-in functions that change nothing, and reach no file and no other server.

use std::collections::HashSet;
use std::sync::LazyLock;

use sqlparser::ast::ObjectName;

const HARMLESS: &str = "
    count count_big sum total avg min max stddev stddev_pop stddev_samp stdev variance var_pop var_samp corr covar_pop
    covar_samp bool_and bool_or every bit_and bit_or any_value median mode percentile_cont percentile_disc grouping
    array_agg string_agg group_concat json_agg jsonb_agg json_object_agg jsonb_object_agg json_arrayagg json_objectagg
    json_group_array json_group_object
    row_number rank dense_rank percent_rank cume_dist ntile lag lead first_value last_value nth_value

    coalesce nullif ifnull isnull iif if greatest least typeof pg_typeof row array any all some rollup cube

    abs sign ceil ceiling floor round trunc truncate mod div power pow sqrt cbrt exp ln log log2 log10 pi degrees
    radians sin cos tan asin acos atan atan2 random rand width_bucket

    length len char_length character_length octet_length bit_length datalength lower upper lcase ucase initcap concat
    concat_ws substr substring substring_index mid left right ltrim rtrim btrim trim lpad rpad replace translate
    reverse repeat instr locate strpos charindex patindex position split_part starts_with format printf ascii chr char
    unicode hex unhex to_hex encode decode md5 sha1 sha2 sha256 quote quote_ident quote_literal field find_in_set like
    glob regexp_like regexp_match regexp_matches regexp_replace regexp_substr regexp_count regexp_instr
    regexp_split_to_array regexp_split_to_table string_split to_tsvector to_tsquery plainto_tsquery
    websearch_to_tsquery ts_rank gen_random_uuid uuid

    now current_date current_time current_timestamp localtime localtimestamp clock_timestamp curdate curtime sysdate
    getdate getutcdate sysdatetime utc_timestamp date time datetime timestamp julianday unixepoch strftime age
    date_trunc date_part date_bin date_add date_sub date_format dateadd datediff datepart datename datetrunc eomonth
    timediff timestampadd timestampdiff to_char to_date to_number to_timestamp from_unixtime unix_timestamp
    str_to_date make_date make_interval make_timestamp timezone convert_tz year quarter month week day hour minute
    second dayofweek dayofmonth dayofyear dayname monthname weekday yearweek last_day statement_timestamp

    json json_array json_object json_extract json_type json_valid json_quote json_each json_tree json_array_length
    json_length json_keys json_contains json_unquote json_value json_query json_build_object json_build_array
    json_array_elements json_array_elements_text json_each_text json_object_keys json_typeof json_extract_path_text
    jsonb_build_object jsonb_build_array jsonb_array_elements jsonb_array_elements_text jsonb_array_length jsonb_each
    jsonb_each_text jsonb_object_keys jsonb_typeof jsonb_pretty jsonb_extract_path jsonb_extract_path_text
    jsonb_path_query jsonb_path_exists to_json to_jsonb row_to_json array_to_json jsonb_set
    array_length array_position array_to_string array_append array_cat array_remove string_to_array cardinality unnest
    generate_series generate_subscripts

    version sqlite_version database schema user current_user session_user current_database current_schema
    current_catalog db_name schema_name object_id object_name format_type obj_description col_description to_regclass
    pg_size_pretty pg_relation_size pg_total_relation_size pg_table_size pg_indexes_size pg_database_size
    pg_get_constraintdef pg_get_indexdef pg_get_viewdef pg_get_functiondef pg_get_triggerdef pg_get_expr
    pg_get_userbyid pg_table_is_visible pragma_table_info pragma_table_xinfo pragma_table_list pragma_index_list
    pragma_index_info pragma_foreign_key_list pragma_database_list current_setting pg_get_serial_sequence pg_column_size
    has_table_privilege has_schema_privilege";

/// Of what those functions give as tables. PostgreSQL has no function of these names that acts.
const COLUMNS: &str =
    "key value ordinality type atom id parent fullkey path name cid notnull dflt_value pk seq seqno
    unique origin partial table from to on_update on_delete";

static NAMES: LazyLock<HashSet<&str>> = LazyLock::new(|| HARMLESS.split_whitespace().collect());

/// `more` are those that a rule adds. A name in another schema, or in quotes, may be anyone's function.
pub fn is_harmless(name: &ObjectName, more: &[String]) -> bool {
    let name = name.to_string().to_ascii_lowercase();
    NAMES.contains(name.strip_prefix("pg_catalog.").unwrap_or(&name)) || more.contains(&name)
}

pub fn is_usual_column(name: &str) -> bool {
    COLUMNS.split_whitespace().any(|column| column == name)
}
