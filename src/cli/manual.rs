//! Generates shell completions and the manual page from the same definitions as `--help`.

use clap::CommandFactory;
use clap_mangen::Man;

use super::args::Cli;

pub fn completions(shell: clap_complete::Shell) -> String {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "lakepress", &mut script);
    String::from_utf8_lossy(&script).into_owned()
}

/// Returns the manual page, which covers all commands.
pub fn page() -> String {
    let mut cli = Cli::command().disable_help_subcommand(true);
    cli.build();
    let roff = |render: &dyn Fn(&mut Vec<u8>) -> std::io::Result<()>| {
        let mut bytes = Vec::new();
        render(&mut bytes).map(|()| String::from_utf8_lossy(&bytes).into_owned()).unwrap_or_default()
    };
    let verbatim = |text: String| format!(".PP\n.nf\n{}\n.fi\n", text.replace('\\', "\\e").replace('-', "\\-"));
    let top = Man::new(cli.clone());
    let mut page = roff(&|out| top.render_title(out)) + &roff(&|out| top.render_name_section(out));
    page += ".SH SYNOPSIS\n\\fBlakepress\\fR \\fICOMMAND\\fR [\\fIOPTIONS\\fR]\n.SH DESCRIPTION\n";
    page += &verbatim(cli.get_after_help().map(ToString::to_string).unwrap_or_default());
    for command in cli.get_subcommands() {
        let man = Man::new(command.clone());
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        page += &format!(
            ".SH \"LAKEPRESS {}\"\n{}.\n",
            command.get_name().to_uppercase(),
            command.get_about().unwrap_or_default()
        );
        page += &verbatim(help.split("\n\n").next().unwrap_or_default().to_owned());
        page += &roff(&|out| man.render_options_section(out)).replace(".SH ", ".SS ");
    }
    page
}
